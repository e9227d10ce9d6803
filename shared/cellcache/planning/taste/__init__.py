"""Finding users of like taste and giving each cell an audience of them, after Chen, Yen, Lin and Wang.

Only `steering` and `audiences` may be imported where a request is routed: the rest need scipy.
"""
