from gdpruler.storage import working_set
from gdpruler.storage.acknowledgements import Acknowledgements


def test_memory_that_python_keeps_takes_at_most_half_of_the_limit():
    records = working_set.WorkingSet(Acknowledgements(), lambda db, name, used: None)
    records.set_limit(1000)
    for kept, size in ((300, 300), (5000, 500), (0, 0)):
        records.count_unreturned(kept)
        assert records.size == size
