"""Running campaigns: the dispatch loop, and its pools of workers on Ray or on a simulated clock."""
