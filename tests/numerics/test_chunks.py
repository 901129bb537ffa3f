"""Chunks cover every item once, within the budget."""

from hypothesis import given
from hypothesis import strategies as st

from vqrmodels._numerics.chunks import CACHE_BUDGET, MEMORY_BUDGET, chunks


@given(st.integers(0, 300), st.integers(0, 10**7), st.booleans(), st.integers(1, 20))
def test_chunks_are_as_long_as_the_budget_allows(count, numbers, in_cache, at_least):
    budget = CACHE_BUDGET if in_cache else MEMORY_BUDGET
    parts = list(chunks(count, numbers, in_cache=in_cache, at_least=at_least))
    assert [item for part in parts for item in range(part.start, part.stop)] == list(range(count))
    lengths = [part.stop - part.start for part in parts]
    assert all(length * numbers <= budget or length <= at_least for length in lengths)
    assert all((length + 1) * numbers > budget and length >= at_least for length in lengths[:-1])
