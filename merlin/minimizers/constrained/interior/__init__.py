"""The primal-dual interior-point method, for many parameters under sparse constraints."""
