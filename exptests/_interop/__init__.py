"""Models that other packages have fitted: lifelines, scikit-survival and statsmodels.

`read_fitted` recovers a model's data, so that it can be fitted again and checked. `foreign_curves`
reads only its predictions. Of the three packages, only lifelines is imported, in `lifelines_io`.
"""
