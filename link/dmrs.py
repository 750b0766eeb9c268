"""The DMRS ports of users that share a slot (3GPP TS 38.212, 7.3.1.1.2 for PUSCH and 7.3.1.2.2 for PDSCH)."""


def dmrs_ports(users: int, rank: int, config_type: int, length: int, cdm_groups: int) -> list[list[int]]:
    """Each user's ports, in the order of its layers. At a lower rank, a user takes the first of them.

    The sets are those of the standard's tables, wherever these hold so many users.

    Args:
        users: Their layers must not outnumber the ports.
        rank: The most layers of a user.
        config_type: Of the DMRS, 1 or 2.
        length: Its adjacent symbols.
        cdm_groups: Those without data.
    """
    # The second symbol adds two ports to each CDM group, numbered after those of all groups on one symbol.
    on_one_symbol = 2 * (config_type + 1)
    groups = [
        [2 * group + symbol * on_one_symbol + code for symbol in range(length) for code in range(2)]
        for group in range(cdm_groups)
    ]
    if length == 2 and rank > 2:
        # Each user has a CDM group to itself. One user more gets what the others leave.
        ports = [port for group in groups for port in group[:rank]]
        ports += [port for group in groups for port in group[rank:]]
    else:
        ports = sorted(port for group in groups for port in group)
    return [ports[user * rank : (user + 1) * rank] for user in range(users)]
