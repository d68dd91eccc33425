"""The European research network GEANT in December 2001, as the DMLB paper used it.

The facts come from the Internet Topology Zoo's Geant2001 (Knight, Nguyen, Falkner, Bowden and
Roughan, 2011; CC BY 4.0). Leaving out its eight slow leaves (BG, CY, EE, HR, IL, LT, LV, RO)
gives the paper's 19 nodes and 60 directed links. Slovenia is SL there, and so here.
"""

from flowsplit.inputs.topology.draft import Draft, DraftLink, DraftNode

CREDIT = "GEANT in December 2001, after the Internet Topology Zoo (CC BY 4.0)"

# Longitude and latitude.
_PLACES = {
    "AT": (14.3, 48.3),
    "BE": (4.3, 50.9),
    "CH": (7.4, 46.9),
    "CZ": (14.4, 50.1),
    "DE": (13.4, 52.5),
    "ES": (-3.7, 40.4),
    "FR": (2.3, 48.9),
    "GR": (21.7, 38.2),
    "HU": (19.0, 47.5),
    "IE": (-6.3, 53.3),
    "IT": (12.5, 41.9),
    "LU": (6.1, 49.6),
    "NL": (4.9, 52.4),
    "PL": (17.0, 52.4),
    "PT": (-9.1, 38.7),
    "SE": (18.1, 59.3),
    "SK": (17.1, 48.1),
    "SL": (14.5, 46.1),
    "UK": (-0.1, 51.5),
}
_LINKS = {
    10e9: "AT-CH CH-FR CH-IT CZ-DE DE-FR DE-IT DE-SE FR-UK SE-UK",
    2.5e9: "AT-DE AT-HU BE-FR BE-NL CZ-PL CZ-SK DE-NL ES-FR ES-IT HU-SK NL-UK PL-SE",
    622e6: "AT-SL DE-GR ES-PT GR-UK",
    155e6: "BE-LU DE-IE FR-LU HU-SL IE-UK",
}


def geant() -> Draft:
    draft = Draft("GEANT", geographic=True, credit=CREDIT)
    for name, place in _PLACES.items():
        draft.add_node(name, DraftNode(name, *place))
    for capacity, pairs in _LINKS.items():
        for pair in pairs.split():
            source, target = pair.split("-")
            draft.add_link(DraftLink(source, target, capacity))
    return draft
