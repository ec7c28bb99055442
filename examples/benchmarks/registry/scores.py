"""How far draws lie from exact ones. Both have a row for each draw."""

import numpy as np

MOST_SHIFT = 0.4
SPREADS = (0.8, 1.3)


def errors(draws, reference):
    """A spread is half the central 68% interval, and a shift is a median's error in exact spreads.

    Between two equal modes a median can lie anywhere, so there any within the central 10% is exact.
    """
    is_lumpy = np.ptp(np.quantile(reference, [0.16, 0.84], axis=0), axis=0) == 0
    is_lumpy |= (reference == np.round(reference)).all(axis=0)

    def spread(rows):
        low, high = np.quantile(rows, [0.16, 0.84], axis=0)
        return np.where(is_lumpy, rows.std(axis=0), (high - low) / 2)

    exact = spread(reference)
    median = np.median(draws, axis=0)
    low, middle, high = np.quantile(reference, [0.45, 0.5, 0.55], axis=0)
    nearest = np.where(high - low > exact, np.clip(median, low, high), middle)
    shift = np.max(abs(median - nearest) / exact)
    ratios = spread(draws) / exact
    is_right = shift <= MOST_SHIFT and SPREADS[0] <= ratios.min() and ratios.max() <= SPREADS[1]
    return {
        "shift": float(shift),
        "narrowest": float(ratios.min()),
        "widest": float(ratios.max()),
        "right": bool(is_right),
    }


def c2st(draws, reference, forest=False):
    """The accuracy of sbibm's network, or of sbi's forest, on one of five folds. 0.5 is perfect."""
    from sklearn.ensemble import RandomForestClassifier
    from sklearn.model_selection import KFold, cross_val_score
    from sklearn.neural_network import MLPClassifier

    count = min(len(draws), len(reference))
    points = np.concatenate([reference[:count], draws[:count]])
    points = ((points - reference.mean(axis=0)) / reference.std(axis=0)).astype(np.float32)
    labels = np.arange(2 * count) >= count
    width = 10 * points.shape[1]
    classifier = MLPClassifier((width, width), max_iter=10_000, random_state=1)
    if forest:
        classifier = RandomForestClassifier(random_state=1)
    fold = next(KFold(5, shuffle=True, random_state=1).split(points))
    return float(cross_val_score(classifier, points, labels, cv=[fold])[0])
