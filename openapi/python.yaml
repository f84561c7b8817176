# Configuration of openapi-python-client. The TypeScript generator needs none beyond its flags in the Makefile.
project_name_override: pnlsca-client
package_name_override: pnlsca_client
literal_enums: true
content_type_overrides:
  audio/wav: application/octet-stream
  image/png: application/octet-stream
