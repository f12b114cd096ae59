"""Chained equations: the one engine behind the three covariate imputers.

``_imputer`` runs the stages, which are these files, in order:

- ``_variables``: what a column is, and the encoded table of each arm.
- ``_passive``: columns that are computed from others.
- ``_outcome``: the outcome's terms.
- ``_plan``: which model fills which cells, with ``_predictors`` and ``_blocks``.
- ``_chain``: the cycles of draws, from the models in ``_regressions`` and ``_matching``.
- ``_large``, ``_clusters``: how a step is fitted to many rows, or to rows in clusters.
- ``_compatible``: draws from the likelihood, in ``_substantive``, of what ``_analyses`` reads;
  ``_auxiliary`` adds the other columns.
- ``_constraints``: what the fills must satisfy.
- ``_diagnostics``: convergence, and the limits of the method.
- ``_new_rows``: fills that never see an outcome; ``_frozen`` holds their models for export.
"""
