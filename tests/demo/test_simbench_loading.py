import pandapower
import simbench

from gridsettle.demo.simbench_loading import load_simbench


def test_the_network_and_its_profiles_are_those_that_simbench_gives():
    code = "1-LV-rural1--0-sw"  # its scenario has no file of storage profiles
    ours = load_simbench(code)
    theirs = simbench.get_simbench_net(code)
    assert len(theirs.profiles["load"]) == 366 * 96
    for name, profiles in theirs.pop("profiles").items():
        assert ours.profiles[name].to_dict("list") == profiles.to_dict("list")
    del ours["profiles"]
    assert pandapower.to_json(ours) == pandapower.to_json(theirs)
