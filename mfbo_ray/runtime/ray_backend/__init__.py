"""Running a campaign on Ray: the cluster, the actors and the workers' tasks."""
