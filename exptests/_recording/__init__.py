"""Lifetimes that are known only to an interval: rounded, tabulated or inspected.

The terms, in the order in which data meet them:

grid
    The values that rounded times can take: multiples of one *step*, such as a day.
cell
    The interval of true lifetimes that are all recorded alike. Rounded up to whole days, a
    recorded 3 stands for the cell (2, 3]. The time between two inspections is a cell too.
reading
    One interpretation of rounded times: the grid, the direction of rounding, and whether times of
    censoring and entry are rounded too. A user seldom says, so `readings` lists the candidates.
table
    One sample as rows of identical units: their covariates, their entry, the interval in which
    they failed, and their count. `table_reading` makes one from the user's rows and a reading.
scheme
    The rule that turns a true lifetime into a cell, so that resamples can be recorded as the data
    were. `schemes` has those of inspections, and `rounding` has that of rounded times.
batch
    Many samples in arrays with one sample a row, as the likelihood and the statistics take them.
    The observed sample is a batch of one. Tables and batches are in `grouped_data`.

`turnbull` is the nonparametric estimate of the survival curve from such data.
"""
