def plot_findings(x):
    pass
