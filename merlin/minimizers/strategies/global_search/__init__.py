"""The strategy `global`. strategy.py shares the calls among the tactics, and gives the verdict."""

from merlin.minimizers.strategies.global_search.strategy import global_search as global_search
