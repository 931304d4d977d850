"""Why a consumer's compensating variation may not exist. Kernels return these codes."""

import enum


class Fault(enum.IntEnum):
    """Of several faults, the one with the highest code is the cause of the others."""

    NONE = 0
    UNSETTLED = 1
    UNBOUNDED = 2
    OTHER_ERRORS = 3
    OTHER_CONSUMERS = 4


EXPLANATIONS = {
    Fault.UNSETTLED: (
        "the integral over sums of money does not settle. Utility must be defined, and must rise "
        "with money, for all the sums that could compensate someone"
    ),
    Fault.UNBOUNDED: (
        "no finite sum of money makes up for the change, or those sums have no finite mean. That "
        "happens when utility is bounded in money or rises too slowly, as a·log(income) does for "
        "a <= 1 once a good is withdrawn. Compare shares instead, or make the good dear in place "
        "of withdrawing it"
    ),
    Fault.OTHER_ERRORS: (
        "the model does not say how a consumer's errors after the change relate to those before. "
        "Their scale, nests and covariance must not change with the data or with money, rho must "
        "not be negative, and under Probit(cov) goods cannot both enter and leave"
    ),
    Fault.OTHER_CONSUMERS: (
        "the consumers' weights are not those of the fit, so nobody can be followed through the "
        "change. Keep the fitted agents or rule, and do not let the weights depend on what changes"
    ),
}
