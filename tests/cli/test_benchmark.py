from torchpatch.backends import fused


def test_the_back_ends_are_timed_and_agree(cli):
    status, table, _ = cli("benchmark", "--device", "cpu", "--side", 48)
    assert status == 0 and table.count(" dB, ") == 18 and "The back ends agree." in table


def test_a_wrong_back_end_fails(cli, monkeypatch):
    right = fused.filter_groups

    def wrong(*given):
        return (sums := right(*given))._replace(value=0.8 * sums.value)

    monkeypatch.setattr(fused, "filter_groups", wrong)
    status, table, _ = cli("benchmark", "--device", "cpu", "--side", 32)
    assert status == 1 and "FAILED: the back ends disagree on fast" in table


def test_a_device_that_is_not_here_is_named(cli):
    assert "no such GPU" in cli("benchmark", "--device", "cuda:99")[2]
