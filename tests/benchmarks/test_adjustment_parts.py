from benchmarks.error_bars.adjustment_parts import exact_trials, variants


def test_each_variant_changes_only_what_its_safeguard_decides():
    found = variants(next(exact_trials("two modes", 1)), plain=False)
    whole, rigid, credulous = (found[name] for name in ("all", "no flexible fits", "no consensus"))
    assert (rigid.weights == whole.weights).all() and (rigid.errors <= whole.errors).all()
    assert len(set(credulous.weights)) == 1 < len(set(whole.weights))
