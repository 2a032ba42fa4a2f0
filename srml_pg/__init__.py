"""Business rules that PostgreSQL enforces."""
