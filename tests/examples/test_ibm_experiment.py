from examples import ibm_experiment


def test_two_angles(tmp_path):
    early, late = ibm_experiment.main(
        ["--quick", "--device", "cpu", "--plot", str(tmp_path / "p.png")]
    )
    assert (
        abs(early).max() < 1e-9 and abs(late).max() < 0.01 and (tmp_path / "p.png").stat().st_size
    )
