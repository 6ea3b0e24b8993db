"""The dated keys of the fleet file."""

import pytest

from data_contracts.fleet import Fleet, load_fleet
from data_contracts.fleet.register import BEGINNING_NS, END_NS
from pcsindy_core.errors import UsageError

JAN_5_NS, DAY_NS = 1_767_571_200 * 10**9, 86_400 * 10**9
FLEET = """
microgrids:
  - name: north
    nominal_frequency_hz: 50
    base_power_mva: 1
    sources: [{{path: "*.csv"}}]
    {site}
    ders:
      - {{name: other, kind: gfm, channels: {{frequency: {{column: g, unit: Hz}}}}}}
      - name: battery
        kind: gfm
        nameplate: {{droop_rad_s_per_pu: 3, cutoff_rad_s: 30}}
        channels:
          frequency: {{column: f, unit: Hz}}
          active_power: {{column: p, unit: kW}}
        {der}
"""


def load(folder, der="", site=""):
    (folder / "fleet.yaml").write_text(FLEET.format(der=der, site=site), encoding="utf-8")
    return load_fleet(folder / "fleet.yaml")


def test_changes_add_up_in_order_of_time(tmp_path):
    fleet = load(
        tmp_path,
        """changes:
          - {from: "2026-01-06T01:00:00+01:00", base_power_mva: 2,
             channels: {active_power: {column: q, unit: MW}, frequency: null}}
          - {from: 20260105, nameplate: {droop_percent: 4}}""",
    )
    stored = Fleet.model_validate_json(fleet.model_dump_json())
    for each in (fleet, stored):
        first, second, third = each.microgrids[0].ders[1].periods()
        assert (first.start_ns, first.end_ns, second.end_ns, third.end_ns) == (
            BEGINNING_NS,
            JAN_5_NS,
            JAN_5_NS + DAY_NS,
            END_NS,
        )
        assert first.spec.nameplate == {"droop_rad_s_per_pu": 3, "cutoff_rad_s": 30}
        assert third.spec.nameplate == {"droop_percent": 4, "cutoff_rad_s": 30}
        assert [one.spec.base_power_mva for one in (first, second, third)] == [1, 1, 2]
        assert {name: c.unit for name, c in third.spec.channels.items()} == {"active_power": "MW"}
        assert each.microgrids[0].at(JAN_5_NS).ders[1] == second.spec


def test_a_unit_has_the_outages_and_tags_of_its_site(tmp_path):
    [site] = load(
        tmp_path,
        "outages: [{start: 2026-01-05, end: 2026-01-07}]\n        tags: {vendor: b}",
        "outages: [{start: 2026-01-06, end: 2026-01-08}]\n    retired: 2026-01-10\n"
        "    tags: {region: 7, vendor: a}",
    ).microgrids
    assert site.left_out_ns(site.ders[1]) == [
        (JAN_5_NS, JAN_5_NS + 3 * DAY_NS),
        (JAN_5_NS + 5 * DAY_NS, END_NS),
    ]
    assert site.tags_of(site.ders[1]) == {"region": "7", "vendor": "b"}


@pytest.mark.parametrize(
    ("der", "site", "message"),
    [
        ("former_names: [other]", "", "both claim the name 'other'"),
        ("changes: [{from: soon}]", "", "'soon' is not an ISO 8601 time"),
        ("changes: [{nameplate: {droop: 2}}]", "", "from: this key is required"),
        ("changes: [{from: 2026-01-05}, {from: 2026-01-05}]", "", "two changes are from"),
        ("changes: [{from: 2026-01-05, kind: gmf}]", "", "the change from 2026-01-05.*gfm"),
        ("changes: [{from: 2026-01-05, nameplate: {drop: 1}}]", "", "a change of .* has no drop"),
        ("changes: [{from: 2026-01-05, name: x}]", "", "unknown key 'name'"),
        ("outages: [{start: 2026-01-05, end: 2026-01-04}]", "", "later than its start"),
        ("retired: 9999-01-01", "", "the year must be"),
        ("", "load_shedding_hz: 59", "below nominal_frequency_hz"),
    ],
)
def test_mistakes_are_named(tmp_path, der, site, message):
    with pytest.raises(UsageError, match=message):
        load(tmp_path, der, site)


def test_dated_contracts_are_checked_and_add_to_those_in_force(tmp_path):
    site, dated = "contracts: {limits: {gap: 0.3}}", "changes: [{from: 2026-01-05, contracts: %s}]"
    [_, der] = load(tmp_path, dated % "{limits: {missing: 0.4}}", site).microgrids[0].ders
    limits = [period.spec.contracts.limits for period in der.periods()]
    assert limits == [{"gap": 0.3}, {"gap": 0.3, "missing": 0.4}]
    with pytest.raises(UsageError, match=r"ders\[battery\].changes.contracts.suite"):
        load(tmp_path, dated % "{suite: absent.json}")
