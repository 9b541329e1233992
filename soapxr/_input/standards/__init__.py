"""A folder for each standard. Each gives the table reader a schema, and passes of its own."""
