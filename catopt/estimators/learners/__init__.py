"""An estimator's parameters, tuning and saving, without scikit-learn.

That takes longer to import than most small fits take to run, so `catopt fit` stops here.
"""
