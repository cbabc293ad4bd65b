"""From a fitted state to a table: of variables, of leads or of edges."""
