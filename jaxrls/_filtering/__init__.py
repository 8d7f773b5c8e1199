"""The one driver, the one step, and the result that all recursive estimators share."""
