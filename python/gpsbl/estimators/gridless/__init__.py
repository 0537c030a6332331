"""The gridless estimator: free paths, diffuse power and a 1-D GP. Start reading at `loop`."""
