"""What the estimators share.

Fitting
    ``_estimator`` has ``fit``. It calls ``_prepare`` (with ``_linking`` and ``_selection``) for the rows and
    weights and ``_one_unit`` (with ``_isolation``) for a check, and keeps a ``_state``, through which every
    report reaches an engine.
Any regression
    ``_regression`` keeps a ``_regression_state`` around its ``_coefficients``. Its tests are in ``_wald``
    and ``_hypotheses``, its contrasts in ``_linear``, and comparisons of fits in ``_nested`` and
    ``_likelihood_ratio``.
A regression for one duration
    ``_duration_regression`` lists what a family must supply. The reports are ``_effect``, ``_standardize``,
    ``_predict_survival``, ``_concordance`` and ``_backward``, drawn by ``_plot_results``. Their statistics,
    in ``_standardized_curves`` and ``_paths``, combine the ``_parts`` of the family's predictions.
"""
