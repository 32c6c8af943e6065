"""Product-limit curves: Kaplan-Meier and cumulative incidence."""
