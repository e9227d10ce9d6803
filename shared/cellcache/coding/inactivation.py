"""Inactivation decoding on indices: from the packets' covers to a program for the kernel.

Belief propagation runs as far as it can. At each stall one symbol is declared inactive, an unknown to carry
along, and it goes on. The packets left over then give a small dense system in the inactive symbols.

This module keeps to the Python that numba compiles, and also runs as it stands. In the programs, rows
`0..K` are the symbols, then come the packets, then one scratch row for each inactive symbol.
"""

import numpy as np

Ints = np.ndarray


def schedule(covers: Ints, packets: int, symbols: int) -> tuple[Ints, int]:
    """A program and its number of scratch rows, which is -1 if the packets do not decode.

    `covers` gives each packet's degree followed by its symbols.
    """
    heads = np.zeros(packets, np.int32)
    for packet in range(1, packets):
        heads[packet] = heads[packet - 1] + covers[heads[packet - 1]] + 1
    order, pivots = peel(covers, heads, symbols)
    if len(order) < symbols:
        return order, -1
    inactive = np.zeros(symbols, np.int32)
    unknowns = 0
    for symbol in order:
        if pivots[symbol] < 0:
            inactive[unknowns] = symbol
            unknowns += 1
    inactive = inactive[:unknowns]
    terms = trace(covers, heads, order, pivots, inactive)
    chosen, inverse = eliminate(covers, heads, pivots, terms, unknowns)
    if len(chosen) < unknowns:
        return order, -1
    return emit(covers, heads, order, pivots, inactive, terms, chosen, inverse), unknowns


def peel(covers: Ints, heads: Ints, symbols: int) -> tuple[Ints, Ints]:
    """Symbols in the order that they fall, and the packet that gives each, or -1 if it is inactive."""
    packets = len(heads)
    degree = np.zeros(packets, np.int32)
    rest = np.zeros(packets, np.int32)  # The XOR of a packet's open symbols: at degree 1, the last.
    ripple = np.zeros(packets, np.int32)
    # Each symbol's packets, as a list linked through the positions of `covers`. Position 0 ends a list.
    first = np.zeros(symbols, np.int32)
    following = np.empty(len(covers), np.int32)
    owner = np.empty(len(covers), np.int32)
    popularity = np.zeros(symbols, np.int32)
    taken = waiting = 0
    for packet in range(packets):
        head = heads[packet]
        degree[packet] = covers[head]
        for at in range(head + 1, head + 1 + covers[head]):
            symbol = covers[at]
            rest[packet] ^= symbol
            following[at], owner[at], first[symbol] = first[symbol], packet, at
            popularity[symbol] += 1
        if covers[head] == 1:
            ripple[waiting] = packet
            waiting += 1

    order = np.zeros(symbols, np.int32)
    pivots = np.zeros(symbols, np.int32)
    for fallen in range(symbols):
        while taken < waiting and degree[ripple[taken]] == 0:
            taken += 1
        if taken < waiting:
            symbol = rest[ripple[taken]]
            pivots[symbol] = ripple[taken]
        else:
            symbol = choose_inactive(covers, heads, degree, popularity)
            if symbol < 0:
                return order[:fallen], pivots
            pivots[symbol] = -1
        order[fallen] = symbol
        popularity[symbol] = 0
        at = first[symbol]
        while at:
            packet = owner[at]
            degree[packet] -= 1
            rest[packet] ^= symbol
            if degree[packet] == 1:
                ripple[waiting] = packet
                waiting += 1
            at = following[at]
    return order, pivots


def choose_inactive(covers: Ints, heads: Ints, degree: Ints, popularity: Ints) -> int:
    """The most covered open symbol of the packet that is nearest to falling; -1 if none is covered."""
    nearest, least = -1, len(popularity) + 1
    for packet in range(len(heads)):
        if 0 < degree[packet] < least:
            nearest, least = packet, degree[packet]
            if least == 2:
                break
    if nearest < 0:
        return -1
    head = heads[nearest]
    best = covers[head + 1]
    for at in range(head + 2, head + 1 + covers[head]):
        if popularity[covers[at]] > popularity[best]:
            best = covers[at]
    return best


def trace(covers: Ints, heads: Ints, order: Ints, pivots: Ints, inactive: Ints) -> Ints:
    """For each symbol, a bit for every inactive symbol that its value depends on."""
    terms = np.zeros((len(order), (len(inactive) + 63) // 64), np.int64)
    for column in range(len(inactive)):
        terms[inactive[column], column >> 6] = np.int64(1) << (column & 63)
    for symbol in order:
        if pivots[symbol] >= 0:
            for word in range(terms.shape[1]):
                terms[symbol, word] = sum_terms(covers, heads[pivots[symbol]], terms, word)
    return terms


def sum_terms(covers: Ints, head: int, terms: Ints, word: int) -> np.int64:
    """One word of the XOR of the terms of a packet's symbols."""
    total = np.int64(0)
    for at in range(head + 1, head + 1 + covers[head]):
        total ^= terms[covers[at], word]
    return total


def eliminate(covers: Ints, heads: Ints, pivots: Ints, terms: Ints, unknowns: int) -> tuple[Ints, Ints]:
    """Gauss-Jordan on spare packets: those chosen, and for each inactive symbol a bit for each to XOR."""
    words = terms.shape[1]
    spent = np.zeros(len(heads), np.int32)
    for packet in pivots:
        if packet >= 0:
            spent[packet] = 1
    # Row c is the equation whose pivot is inactive symbol c, with the packets that sum to it on its right.
    system = np.zeros((unknowns, 2 * words), np.int64)
    row = np.zeros(2 * words, np.int64)
    chosen = np.zeros(unknowns, np.int32)
    rank = 0
    for packet in range(len(heads)):
        if spent[packet] or rank == unknowns:
            continue
        for word in range(words):
            row[word], row[words + word] = sum_terms(covers, heads[packet], terms, word), 0
        row[words + (rank >> 6)] = np.int64(1) << (rank & 63)
        for column in range(unknowns):
            present = -(row[column >> 6] >> (column & 63) & 1)  # All ones or none: no branch to mispredict.
            for word in range(2 * words):
                row[word] ^= system[column, word] & present
        pivot = 0
        while pivot < unknowns and not row[pivot >> 6] >> (pivot & 63) & 1:
            pivot += 1
        if pivot == unknowns:
            continue
        for column in range(unknowns):
            present = -(system[column, pivot >> 6] >> (pivot & 63) & 1 | (column == pivot))
            for word in range(2 * words):
                system[column, word] ^= row[word] & present
        chosen[rank] = packet
        rank += 1
    return chosen[:rank], system[:, words:]


def emit(
    covers: Ints,
    heads: Ints,
    order: Ints,
    pivots: Ints,
    inactive: Ints,
    terms: Ints,
    chosen: Ints,
    inverse: Ints,
) -> Ints:
    """The steps: peel as if the inactive symbols were zero, solve for those, then correct the rest."""
    symbols, unknowns = len(order), len(inactive)
    scratch = symbols + len(heads)
    program = np.empty(2 * len(covers) + (symbols + unknowns) * (unknowns + 4), np.int32)
    end = 0
    for symbol in order:
        if pivots[symbol] >= 0:
            end = substitute(program, end, symbol, covers, heads, pivots[symbol], pivots, 0)
    for equation in range(unknowns):
        end = substitute(program, end, scratch + equation, covers, heads, chosen[equation], pivots, 0)
    for column in range(unknowns):
        start = end
        end += 2
        for equation in range(unknowns):
            program[end] = scratch + equation
            end += inverse[column, equation >> 6] >> (equation & 63) & 1
        program[start], program[start + 1] = inactive[column], end - start - 2
    for symbol in order:
        if pivots[symbol] < 0:
            continue
        count = 1
        program[end], program[end + 2] = symbol, symbol
        for column in range(unknowns):
            program[end + 2 + count] = inactive[column]
            count += terms[symbol, column >> 6] >> (column & 63) & 1
        if count > covers[heads[pivots[symbol]]]:  # Cheaper to start again from its packet.
            end = substitute(program, end, symbol, covers, heads, pivots[symbol], pivots, -1)
        elif count > 1:
            program[end + 1] = count
            end += 2 + count
    return program[:end]


def substitute(
    program: Ints, end: int, target: int, covers: Ints, heads: Ints, packet: int, pivots: Ints, lowest: int
) -> int:
    """Append `target = packet XOR its other symbols`, of those whose pivot is `lowest` or more."""
    count = 1
    program[end], program[end + 2] = target, len(pivots) + packet
    head = heads[packet]
    for at in range(head + 1, head + 1 + covers[head]):
        symbol = covers[at]
        if symbol != target and pivots[symbol] >= lowest:
            program[end + 2 + count] = symbol
            count += 1
    program[end + 1] = count
    return end + 2 + count
