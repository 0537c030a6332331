"""The compiled hot loops of the gridless estimator. The tests hold a plain twin of each."""
