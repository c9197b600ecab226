import pytest

from topk_reinforce.common import errors


@pytest.mark.parametrize(
    ("kind", "status"), [(errors.StoreRefusedError, 2), (errors.StoreUnreachableError, 1)]
)
def test_a_stores_fault_reaches_a_caller_as_an_input_error_and_keeps_its_exit_status(kind, status):
    with pytest.raises(errors.InputError, match="why") as caught, errors.store_faults_as_input_errors():
        raise kind("why")
    assert isinstance(caught.value.__cause__, kind) and errors.exit_status(caught.value) == status
