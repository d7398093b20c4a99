class Curves:
    def __init__(self, *a):
        pass
