import pytest

from tests.support.vehicles import RIGID, WHEELS, designed

MAIN_STAGES = ["navigation", "fault detection", "prediction", "guidance", "law", "allocation"]


@pytest.fixture(scope="module")
def stages():
    sensors = {"star_tracker": {"noise": "10 arcsec"}, "delay": 1}
    plant = RIGID | {"sensors": sensors, "wheels": WHEELS | {"coulomb_friction": 0.01}}
    return designed(plant, "pd", fault_detection=True)._control_step.stages


def test_a_sample_runs_its_main_stages_in_order(stages):
    names = [each.name for each in stages]
    law = names.index("law")
    guidance = [name for name in names[names.index("prediction") : law] if "guidance" in name]
    order = [names.index(guidance[0] if name == "guidance" else name) for name in MAIN_STAGES]
    assert order == sorted(order)


def test_the_measurement_leads_to_the_command_by_the_declared_names_alone(stages):
    reached, passed = {"y"}, set()
    for each in stages:
        if reached & set(each.reads):
            reached |= set(each.gives)
            passed.add(each.name.partition(":")[0])
    assert "u" in reached
    assert passed >= set(MAIN_STAGES)


def test_only_the_measurement_stage_reads_the_raw_measurement(stages):
    assert [each.name for each in stages if "y" in each.reads] == ["measurement"]
