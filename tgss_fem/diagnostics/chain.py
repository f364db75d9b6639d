"""What a Markov chain changes about a run's notes."""

from collections.abc import Sequence

from tgss_fem.bayes.mcmc.mixing import LEAST_ESS, MOST_R_HAT, Mixing
from tgss_fem.diagnostics.wording import CHAIN, UNRELIABLE


def with_chain(notes: Sequence[str], mixing: Mixing, enough: int) -> tuple[bool, list[str]]:
    """Whether its intervals are reliable, and the notes. Those that offered it no longer apply.

    Args:
        enough: The number of states that should do, if these did not.
    """
    kept = [note for note in notes if CHAIN not in note and "Markov chain has not" not in note]
    if not mixing.has_mixed:
        # With so few effective states, the effective size itself is a guess.
        remedy = (
            f"Try {float(f'{enough:.2g}'):,.0f} states."
            if mixing.ess > LEAST_ESS / 10
            else "It may need far more states, or unknowns that trade off less: give some an `sd`."
        )
        kept.append(
            f"{UNRELIABLE}the Markov chain has not mixed. Its effective sample size is "
            f"{mixing.ess:.0f} and should be {LEAST_ESS} or more, and its R-hat is "
            f"{mixing.r_hat:.3f} and should be {MOST_R_HAT} or less. {remedy}"
        )
    return not any(note.startswith(UNRELIABLE) for note in kept), kept
