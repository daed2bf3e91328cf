"""MERLIN beside its peers on problems of the CUTEst collection."""
