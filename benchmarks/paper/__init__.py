"""The experiments of Puigt, Griffin and Mouchtaris, run on the product and set beside the published figures."""
