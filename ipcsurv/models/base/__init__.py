"""What the estimators share: ``fit``, the fitted state, and the reports of regressions."""
