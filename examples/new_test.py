"""For a researcher: write a statistic, run it on real data, and see where it wins."""

from scipy import stats

from exptests import GoFTest, HazardShapeTest, KolmogorovSmirnovTest, PowerStudy, datasets


class MedianTest(GoFTest):
    """The median over the mean, which is log 2 for an exponential."""

    tail = "both"

    def batch_statistic(self, y):
        return y[:, y.shape[1] // 2]


remission = datasets.load_leukemia_remission()
print(MedianTest(random_state=0).fit(remission.time, remission.event).result_)

study = PowerStudy(
    {"median": MedianTest(), "KS": KolmogorovSmirnovTest(), "shape": HazardShapeTest()},
    {"null": stats.expon(), "Weibull(1.4)": stats.weibull_min(1.4), "Lomax(2)": stats.lomax(2)},
    [20, 50],
    random_state=0,
)
table = study.run().table
print(table.pivot_table("power", ["alternative", "n"], "test", sort=False).round(2))
