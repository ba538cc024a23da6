"""The ways to a fit. Each takes a `Task` and returns a `RouteResult`."""
