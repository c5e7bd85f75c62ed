"""What a study is: the schema, readers for users' files, and the bundled scenarios."""
