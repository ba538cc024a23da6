"""How rows are drawn: the pilot, the sizes and rates, the plan of a scan, and the checks of its sample."""
