"""From stored counts to tables and the report."""
