"""A finite population's distribution, predicted from an auxiliary variable."""
