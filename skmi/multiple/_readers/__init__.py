"""Read other libraries' fits: one reader for each family.

All keep one rule, which is also their test. With identical tables, each pooled row has the name,
estimate and standard error that the library's own summary prints, and at most its df.
"""
