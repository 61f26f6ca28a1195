"""Formula text to terms with roles, and terms to values. The only importer of formulaic."""
