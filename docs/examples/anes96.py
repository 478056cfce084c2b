"""Where voters of 1996 placed themselves, Clinton and Dole, from left (1) to right (7)."""

import statsmodels.api as sm

from lcreg import LCRegression

data = sm.datasets.anes96.load_pandas().data
items = ["selfLR", "ClinLR", "DoleLR"]
model = LCRegression.from_formula("~ PID + educ", data, indicators=items, n_classes=3)
print(model.fit().summary())
