"""The search for the optima of a posterior, by Gauss-Newton steps from several starts."""
