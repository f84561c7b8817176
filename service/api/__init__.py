"""HTTP: routes, schemas, and the guards in front of them."""
