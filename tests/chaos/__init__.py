"""Send mail through real workers while everything fails, then audit what arrived."""
