"""A small invoicing application whose business rules live in PostgreSQL."""
