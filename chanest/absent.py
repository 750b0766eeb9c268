"""What people ask for and chanest lacks. The nearest spelling of such a name is a different thing.

Each pattern is searched for in a name in lower case, with hyphens between its words. The first match counts.
"""

import re
from typing import NamedTuple


class Absent(NamedTuple):
    """A feature, and a sentence on what there is instead."""

    feature: str
    instead: str = ""


_MODULATIONS = {
    r"^(pi-?)?2-?bpsk|^pi.*bpsk": Absent("pi/2-BPSK"),
    r"apsk": Absent("APSK"),
    r"^(d|de|o|pi-?4-?d?)-?[bq]?psk|^4-?d?qpsk|differential|offset": Absent("differential or offset PSK"),
    r"^(?![24]-?psk$|psk-?[24]$)((\d+|m)-?psk|psk-?\d)": Absent("PSK of this order"),
    r"^(?!(4|16|64|256)-?qam)\d+k?-?qam|^qam-?(?!(4|16|64|256)$)\d": Absent("QAM of this order"),
    r"[fm]sk|cpm": Absent("frequency-shift keying"),
    r"^(?!2-?pam$|pam-?2$).*(ask|pam|ook)": Absent("amplitude-shift keying"),
}
_CODES = {
    r"polar": Absent("polar codes"),
    r"conv|viterbi|^(tb)?cc$": Absent("convolutional codes"),
    r"reed|^r[sm]$|bch|hamming|golay|repetition|product": Absent("classical block codes"),
    r"raptor|fountain|^lt$": Absent("rateless codes"),
    r"(dvb|wi-?fi|802|^sc|^nb).*ldpc|ldpc.*(dvb|wi-?fi|802)": Absent("an LDPC code other than that of 5G"),
}
_DECODERS = {
    r"min-?sum|^[no]?ms$|max-?log|sova|^scl?$|osd": Absent("this decoding algorithm"),
}
_OWN_PATHS = 'The channel model "sparse" takes any delays and powers.'
_OWN_MODEL = 'The channel model "sionna" runs any model that has the interface of Sionna\'s.'
_RICIAN = Absent(
    "Rician fading with a given K-factor", "The profiles D and E of TDL and CDL have a line of sight."
)
_CHANNELS = {
    r"^ric(e|ian)": _RICIAN,
    r"nakagami|weibull|log-?normal": Absent("this distribution of fading", _OWN_MODEL),
    r"^(lte-?)?(epa|eva|etu)(\b|\d)|^extended": Absent("LTE's EPA, EVA and ETU profiles", _OWN_PATHS),
    r"(ped|pedestrian)-?a$|(veh|vehicular)-?b$": Absent("ITU's Pedestrian A and Vehicular B", _OWN_PATHS),
    r"^cost|^tu\d*$|typical-urban|^sui|^tg(n|ac|ax)|802": Absent(
        "the COST, SUI and WLAN profiles", _OWN_PATHS
    ),
    r"^(rma|sma|in[hf])\b|rural|suburban|indoor|factory": Absent(
        "the rural, suburban and indoor scenarios", _OWN_MODEL
    ),
    r"ntn|satellite|^hst|high-speed|winner|^scme?$": Absent("this channel model", _OWN_MODEL),
    r"quadriga|deep-?mimo|ray-?trac|^(sionna-?)?rt$": Absent(
        "a channel generator of this kind", 'The channel model "recorded" plays the files that it saves.'
    ),
}
_LINKS = {
    r"tdd": Absent("a TDD link"),
    r"pucch|pdcch|prach|pbch|^ssb$|^srs$": Absent("NR's control, access and sounding channels"),
    r"sidelink|pssch|v2x": Absent("the sidelink"),
    r"lte|nb-?iot|wi-?fi|wlan|802": Absent("this standard's link", 'The kind "ofdm" takes any grid.'),
    r"sc-?fd|dft-?s|single-carrier|otfs|afdm|fbmc|gfdm|ufmc|cdma": Absent("a waveform other than CP-OFDM"),
    r"ofdma": Absent("OFDMA", "All users share all the subcarriers."),
}
_PRECODERS = {
    r"dpc|dirty|thp|tomlinson|^bd$|block-diag|slnr|wmmse|hybrid": Absent("this precoder"),
}
_EQUALISER = Absent("a choice of equaliser or detector", "The OFDM, PUSCH and NR links equalise by LMMSE.")
_OWN_RECEIVER = 'Your own can be named as "module:Class".'
_RECEIVERS = {
    r"^(zf|mrc|irc|mld?|ep|k-?best)$|zero-forcing|sphere|\b[sp]ic$|\birc$": _EQUALISER,
    r"neural|^deep|^(cnn|dnn|lstm)|net$|autoencoder|transformer": Absent("a trained network", _OWN_RECEIVER),
    r"^(ls-?)?(dft|spline|cubic)": Absent("DFT or spline interpolation of least squares", _OWN_RECEIVER),
    r"^(g?amp|oamp|cosamp|[sr]omp|iht|n?lms|rls|[eu]kf|music|esprit)$": Absent(
        "this algorithm", _OWN_RECEIVER
    ),
}
_RELEASE = r"(r|rel|release)-?"
_OWN_CODEBOOKS = (
    "Of 3GPP's codebooks it has three others: Type I on a single panel in mode 1 (nr-type1), the enhanced "
    "Type II of Release 16 (nr-etype2), and the Doppler codebook of Release 18 (nr-etype2-doppler)."
)
_IS_CODEBOOK = r"^(?=.*type|nr\b|lte\b)"
_CODEBOOKS = {
    rf"{_IS_CODEBOOK}.*({pattern})": Absent(feature, _OWN_CODEBOOKS)
    for pattern, feature in {
        r"\blte\b": "LTE's codebooks",
        rf"\b{_RELEASE}19\b|refined": "the codebooks of Release 19",
        r"cjt|joint": "the Type II codebooks for coherent joint transmission",
        rf"port-?sel|ps\b|fe-?type|further|\b{_RELEASE}17\b": "the Type II port selection codebooks",
        r"multi-?panel|mp\b": "the Type I multi-panel codebook",
        r"mode-?2": "mode 2 of the Type I codebook",
        rf"^(nr-?)?type-?(2|ii)(-?{_RELEASE}15)?$": "the Type II codebook of Release 15",
    }.items()
}
_OPTIONS = {
    r"harq|retrans|redundancy|\brv\b|\brv-?seq": Absent("HARQ", "Each block is sent once."),
    r"equali[sz]|detector": _EQUALISER,
}
_KEYS = {
    **_OPTIONS,
    r"phase-?noise|pt-?rs": Absent("phase noise and PT-RS"),
    r"\biq\b|amplifier|\bpa\b|non-?linear|clipping|\b(adc|dac)\b": Absent(
        "a model of amplifiers, mixers or converters",
        "The uplinks have link.timing_offset and link.frequency_offset.",
    ),
    r"\btx-?power|noise-?figure": Absent(
        "link budgets", 'snr_db sets the SNR. The channel model "urban" has path_loss and shadowing.'
    ),
    r"\bcells\b|\bsites\b|interferer|(inter|multi)-?cell": Absent("more than one cell"),
    r"schedul|traffic": Absent("a scheduler", "All users share all the resources."),
    r"transform-?precod|dft-?s|waveform": Absent("a waveform other than CP-OFDM"),
    r"hopping": Absent("frequency hopping"),
    r"mapping-?type": Absent("a choice of mapping type", "The DMRS is that of type A."),
    r"\bsrs\b|\btdd\b|duplex": Absent("TDD and sounding"),
    r"k-?factor|rician": _RICIAN,
    r"^link.*iter": Absent("a choice of the decoder's iterations"),
}

# By the last word of what a name stands for, such as "link.code" or "km-sbl option".
_TOPICS = {
    "modulation": _MODULATIONS,
    "code": _CODES,
    "decoder": _DECODERS,
    **dict.fromkeys(("model", "profile", "cell", "fading"), _CHANNELS),
    "kind": _LINKS,
    "precoder": _PRECODERS,
    **dict.fromkeys(("tracker", "estimator"), _RECEIVERS),
    "scheme": _CODEBOOKS,
    "receiver": _CODEBOOKS | _RECEIVERS,
    "option": _OPTIONS,
    "key": _KEYS,
}

# What chanest has under a name that no spelling leads to. The first that is on offer is meant.
_OTHER_NAMES = {
    r"2-?(psk|pam)|(psk|pam)-?2": ["bpsk"],
    r"4-?(psk|qam)|(psk|qam)-?4": ["qpsk"],
    r"uncoded|no-?code|off": ["none"],
    r"(5g|nr|5g-nr)-?ldpc|ldpc-?5g": ["ldpc"],
    r"lte-?turbo": ["turbo"],
    r"(itu-?)?ped-?b": ["pedestrian-b"],
    r"(itu-?)?veh-?a": ["vehicular-a"],
    r"(cp|mimo)-?ofdm": ["ofdm"],
    r"(nr-?)?pdsch|downlink": ["nr-downlink"],
    r"nr-?(pusch|uplink)": ["pusch"],
    r"ls|least-?squares": ["ls", "ls-linear"],
    r"sbl": ["doppler-sbl"],
    r"l?mmse|wiener": ["lmmse", "wiener", "rzf"],
    r"(ideal|perfect)(-?csi)?": ["perfect", "ideal"],
    rf"{_IS_CODEBOOK}.*(doppler|\b{_RELEASE}18\b).*": ["nr-etype2-doppler"],
    rf"{_IS_CODEBOOK}.*(enhanced|e-?type-?(2|ii)|\b{_RELEASE}16\b).*": ["nr-etype2"],
    r".*type-?(1|i)\b.*": ["nr-type1"],
}


def absent(what: str, name: object) -> Absent | None:
    """The feature that a name asks for, if chanest is known to lack it."""
    features = _TOPICS.get(re.split(r"[ .]", what)[-1], {})
    return next((found for pattern, found in features.items() if re.search(pattern, _words(name))), None)


def other_names(name: object) -> list[str]:
    """What chanest may call the same thing."""
    return next((own for pattern, own in _OTHER_NAMES.items() if re.fullmatch(pattern, _words(name))), [])


def _words(name: object) -> str:
    return re.sub(r"[^a-z0-9]+", "-", str(name)[:200].lower()).strip("-")
