"""A reference for the estimators of matching models and their errors, in NumPy and SciPy alone.

Nothing is concentrated out: absorbed effects and the noise of transfers are parameters like any
other. Gradients come from a complex step, and second derivatives from their central differences.
"""

import itertools

import numpy as np
import scipy.linalg
import scipy.special


class Estimator:
    """`observations` has a row for each cell or couple: its `cell`, `weight` and `wage`."""

    def __init__(self, name, economy, observations, by_couple):
        self.name, self.economy, self.model = name, economy, economy.model
        self.observations, self.by_couple = observations, by_couple
        self.cell, self.weights = observations["cell"].to_numpy(), observations["weight"].to_numpy()
        self.has_wages = self.model.transfer_is is not None
        wages = observations["wage"].to_numpy()
        self.wage_weights = np.isfinite(wages) * (self.weights if by_couple else 1.0)
        self.wages, self.total = np.nan_to_num(wages), economy.counts.sum()
        market = economy.columns["market"]
        self.markets = 1.0 * (market[:, None] == np.unique(market))

    def losses(self, vectors, counts, wages):
        """The loss of the matches, followed by that of each observation's transfer."""
        economy = self.economy
        if self.name == "MinimumDistance":
            counts = np.broadcast_to(counts, (len(vectors), counts.shape[-1]))
            return np.array([[self._distance(*own) / 2] for own in zip(vectors, counts)])
        margins = counts @ economy.members.T
        found = economy.solve(vectors, margins)
        if self.name == "GMM":
            terms = (1 + economy.is_couple) * (found["matches"] - counts * found["log_mass"])
            return terms.sum(1, keepdims=True)
        loss = ((counts @ self.markets) * np.log(found["matches"] @ self.markets)).sum(1)
        loss -= (counts * found["log_mass"]).sum(1)
        if self.model.by_person:
            loss += (margins * np.log(np.where(economy.active, margins, 1))).sum(-1)
        if not self.has_wages:
            return loss[:, None]
        predicted = np.nan_to_num(found[self.model.transfer_is])[:, self.cell]
        sd = vectors[:, -1:]
        normal = (wages - predicted) ** 2 / (2 * sd**2) + np.log(sd * np.sqrt(2 * np.pi))
        return np.column_stack([loss, self.wage_weights * normal])

    def _distance(self, vector, counts):
        """Generalised least squares on the logs of the counts that are not zero."""
        economy, model = self.economy, self.model
        params, used = economy.params(vector[None]), economy.is_couple & (counts > 0)
        alpha, gamma = model.utilities(params, economy.columns.get)
        singles = economy.members @ (counts * ~economy.is_couple)
        effects, counts = np.log(singles) if model.singles else 0 * singles, counts[used]

        def log_mass(da=0.0, db=0.0):
            a, b = effects @ economy.of_x + da, effects @ economy.of_y + db
            return model.log_mass(params, alpha, gamma, a, b)[0]

        gaps = np.log(counts) - log_mass()[used]
        if not model.singles:
            dummies, root = economy.members.T[used], np.sqrt(counts)
            free = scipy.linalg.null_space(dummies.T * root)
            return np.sum((free.T @ (root * gaps)) ** 2)
        h = 1e-4
        slopes = economy.of_x * (log_mass(h) - log_mass(-h)) / (2 * h)
        slopes = (slopes + economy.of_y * (log_mass(0, h) - log_mass(0, -h)) / (2 * h))[:, used]
        return gaps @ np.linalg.solve(np.diag(1 / counts) + slopes.T / singles @ slopes, gaps)

    def gradients(self, vectors, counts, wages):
        """Points × parameters × losses, for a batch of points that each have their own counts."""
        points, size = vectors.shape
        moved = (vectors[:, None] + 1e-20j * np.eye(size)).reshape(-1, size)
        counts = np.broadcast_to(counts, (points, counts.shape[-1])).repeat(size, 0)
        return self.losses(moved, counts, wages).imag.reshape(points, size, -1) * 1e20

    def derivatives(self, vector, counts, wages):
        """The gradient and the Hessian of the whole loss."""
        size, h = len(vector), 1e-5
        moves = np.vstack([np.zeros(size), h * np.eye(size), -h * np.eye(size)])
        found = self.gradients(vector + moves, counts, wages).sum(-1)
        hessian = (found[1 : 1 + size] - found[1 + size :]) / (2 * h)
        return found[0], (hessian + hessian.T) / 2

    def loss(self, vector):
        return self.losses(vector[None], self.economy.counts, self.wages)[0]

    def minimum(self, start, held=()):
        """By Newton's method, with its Hessian. It raises unless that is plainly positive."""
        vector, free = start.copy(), np.setdiff1d(np.arange(len(start)), held)
        hessian = np.zeros((len(start),) * 2)
        for _ in range(30):
            if not len(free):
                return vector, hessian
            gradient, hessian = self.derivatives(vector, self.economy.counts, self.wages)
            own = hessian[np.ix_(free, free)]
            scale = np.sqrt(np.abs(np.diag(own)))
            if not np.linalg.eigvalsh(own / scale / scale[:, None])[0] > 1e-3:
                break
            step = np.linalg.solve(own, gradient[free])
            vector[free] -= step / max(2 * np.abs(step).max(), 1)
            if np.abs(step).max() < 1e-8:
                return vector, hessian
        raise np.linalg.LinAlgError("The reference found no well-determined minimum.")

    def _effects_of_counts(self, vector, hessian, counts, wages):
        """By cell, the change in the estimates from one more household, through the margins too."""
        moves = 1e-5 * counts.mean() * np.diag(self.economy.is_open)
        points = np.tile(vector, (2 * len(moves), 1))
        up, down = np.split(
            self.gradients(points, counts + np.vstack([moves, -moves]), wages).sum(-1), 2
        )
        size = len(hessian)
        return -((up - down) / (2e-5 * counts.mean()))[:, :size] @ np.linalg.inv(hessian)

    def covariance(self, vector, hessian, se, clusters, reported):
        """Of the `reported` parameters, and whether a negative part had to be removed."""
        if not len(reported):
            return np.zeros((0, 0)), False
        block, counts = np.ix_(reported, reported), self.economy.counts
        if self.name == "MinimumDistance":
            return np.linalg.inv(hessian)[block], False
        if se == "model":
            return self._at_the_model(vector)[block], False
        of_count = self._effects_of_counts(vector, hessian, counts, self.wages)[self.cell]
        of_wage = 0 * of_count
        if self.has_wages:
            own = self.gradients(vector[None], counts, self.wages)[0, :, 1:]
            of_wage = -own.T @ np.linalg.inv(hessian)
        if se == "robust" and not self.by_couple:
            return (_multinomial(of_count, counts, self.total) + of_wage.T @ of_wage)[block], False
        expected = self.economy.solve(vector[None])["matches"][0]
        surprises = self.weights if self.by_couple else counts - expected
        scores = (surprises[:, None] * of_count + of_wage)[:, reported]
        if se == "cluster":
            return self._clustered(scores, clusters)
        scores = scores - scores.mean(0) * (se == "robust")
        return scores.T @ scores, False

    def joint_covariance(self, vector, hessian, se, clusters):
        """Of all the parameters and then the cells' counts, with no repair of a negative part."""
        economy, size = self.economy, len(vector)
        expected = economy.solve(vector[None])["matches"][0]
        counts = expected if se == "model" else economy.counts
        is_of_flows = se in ("cells", "cluster") and not self.by_couple
        # Where households are sampled, each market keeps its number of them.
        same_market = self.markets @ self.markets.T * (not is_of_flows)
        on_counts = np.eye(len(counts)) - same_market * counts / (
            self.markets @ (counts @ self.markets)
        )
        of_count, wages = np.zeros((len(counts), size)), self.wages
        if size and se == "model":
            if self.has_wages:
                wages = np.nan_to_num(
                    economy.solve(vector[None])[self.model.transfer_is][0][self.cell]
                )
            used = size - self.has_wages
            own = self.derivatives(vector, counts, wages)[1][:used, :used]
            of_count[:, :used] = self._effects_of_counts(vector, own, counts, wages)
        elif size:
            of_count = self._effects_of_counts(vector, hessian, counts, wages)
        effects = np.hstack([of_count, on_counts])
        if se == "model" or (se == "robust" and not self.by_couple):
            inflation = np.mean(self.weights**2) if self.by_couple else 1.0
            return inflation * _multinomial(effects, counts, counts.sum())
        surprises = self.weights if self.by_couple else counts - expected
        scores = surprises[:, None] * effects[self.cell]
        if self.has_wages:
            own = self.gradients(vector[None], counts, wages)[0, :, 1:]
            scores[:, :size] -= own.T @ np.linalg.inv(hessian)
        if se != "cluster":
            return scores.T @ scores
        cov, _, fewest = self._by_cluster(scores, clusters)
        return cov * fewest / (fewest - 1)

    def _at_the_model(self, vector):
        """The covariance if the sample were what the model expects."""
        outcomes, size = self.economy.outcomes(vector), len(vector) - self.has_wages
        counts = outcomes["matches"][0]
        wages, slopes = (
            np.nan_to_num(own[self.cell]) for own in outcomes[self.model.transfer_is or "paid"]
        )
        hessian = self.derivatives(vector, counts, wages)[1][:size, :size]
        inflation = np.mean(self.weights**2) if self.by_couple else 1.0
        effects = self._effects_of_counts(vector, hessian, counts, wages)
        cov = inflation * _multinomial(effects, counts, self.total)
        if not self.has_wages:
            return cov
        sd = vector[-1]
        of_noise = self.wage_weights[:, None] * slopes[:, :size] @ np.linalg.inv(hessian) / sd
        of_sd = inflation * sd**2 / (2 * self.wage_weights.sum())
        return scipy.linalg.block_diag(cov + of_noise.T @ of_noise, of_sd)

    def _by_cluster(self, scores, ways):
        used = self.economy.is_open[self.cell]
        cov, unsigned, fewest = 0, 0, np.inf
        for size in range(1, len(ways) + 1):
            for some in itertools.combinations(ways, size):
                groups = self.observations[used].groupby(list(some)).ngroup().to_numpy()
                totals = (groups == np.unique(groups)[:, None]) @ scores[used]
                cov, unsigned = cov - (-1) ** size * totals.T @ totals, unsigned + totals.T @ totals
                fewest = min(fewest, len(totals))
        return cov, unsigned, fewest

    def _clustered(self, scores, ways):
        cov, unsigned, fewest = self._by_cluster(scores, ways)
        eigenvalues, vectors = scipy.linalg.eigh(cov, unsigned)
        kept = unsigned @ vectors * np.maximum(eigenvalues, 0) @ vectors.T @ unsigned
        return kept * fewest / (fewest - 1), bool(eigenvalues[0] < -1e-9)

    def deviance(self, vector):
        counts, expected = self.economy.counts, self.economy.solve(vector[None])["matches"][0]
        # With singles, the model's number of households is not the observed one.
        expected = expected * (self.markets @ (counts @ self.markets / (expected @ self.markets)))
        return 2 * scipy.special.rel_entr(counts, expected).sum()

    def r_squared(self, vector):
        predicted = np.nan_to_num(self.economy.solve(vector[None])[self.model.transfer_is][0])
        weights, wages = self.wage_weights, self.wages
        spread = weights @ (wages - np.average(wages, weights=weights)) ** 2
        return 1 - weights @ (wages - predicted[self.cell]) ** 2 / spread

    def overidentification(self):
        """The degrees of freedom of the minimum distance."""
        economy = self.economy
        used = economy.is_couple & (economy.counts > 0)
        effects = 0 if self.model.singles else np.linalg.matrix_rank(economy.members[:, used])
        return used.sum() - effects - len(self.model.labels)


def _multinomial(effects, counts, total):
    mean = counts @ effects
    return effects.T * counts @ effects - np.outer(mean, mean) / total
