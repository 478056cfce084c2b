"""The E step: the posterior s_bar, and the sums of it that the M step needs."""

from __future__ import annotations

from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from ..common._arrays import Array, normalize_logs, row_blocks
from ..common._softmax import softmax_sums
from ._mixture import Mixture
from ._params import Params


class Expectation(NamedTuple):
    """The sums over the rows, for a stack."""

    objective: Array  # (S,): the llf, plus the log of any priors
    members: Array  # (S, R): of s_bar
    moments: Array  # (S, R, P): of s_bar times x
    statistics: Array  # (S, R, D): of s_bar times the answers' features
    fitted: Array  # (S, R, P): of nu times x


def posterior_of(mixture: Mixture, params: Params, rows: Any) -> tuple[Array, Array, Array]:
    """Return some rows' log-likelihoods (m,), and their s_bar and log nu (R, m)."""
    log_nu = mixture.membership.log_probs(params.beta, rows)
    log_f = mixture.measurement.log_density(params.pi, rows)
    return *normalize_logs(mixture.rule_out(log_nu + log_f, rows)), log_nu


def classify(mixture: Mixture, params: Params) -> tuple[Array, Array]:
    """Return each row's log-likelihood (n,) and posterior (n, R)."""
    loglike, posterior = np.empty(mixture.n_rows), np.empty((mixture.n_rows, params.n_classes))
    for rows in row_blocks(mixture.n_rows, params.size // params.n_classes):
        loglike[rows], s_bar, _ = posterior_of(mixture, params, rows)
        posterior[rows] = s_bar.T
    return loglike, posterior


@singledispatch
def e_step(mixture: Mixture, stack: Params) -> Expectation:
    """Do the E step as the paper writes it. The smallest sums keep their relative precision."""
    membership, measurement = mixture.membership, mixture.measurement
    runs, classes, p = stack.beta.shape
    natural = measurement.natural(stack.pi).transpose(1, 0, 2).reshape(classes * runs, -1)
    if (wide := measurement.sparse_features) is not None:
        natural, of_wide = np.split(natural, [len(measurement.totals)], axis=1)
        by_row = (wide @ of_wide.T).T  # their part of log f, until s_bar takes its place
    llf, sums = np.zeros(runs), np.zeros((classes * runs, 1 + p + natural.shape[1]))
    for rows, features in mixture.feature_blocks():
        log_joint = (natural @ features[1 + p :]).reshape(classes, runs, -1)
        log_joint += membership.log_probs(stack.beta, rows)
        if wide is not None:
            log_joint += by_row[:, rows].reshape(log_joint.shape)
        loglike, s_bar = normalize_logs(mixture.rule_out(log_joint, rows))
        llf += (loglike * mixture.weights[rows]).sum(axis=1)
        s_bar *= mixture.weights[rows]
        sums += s_bar.reshape(len(sums), -1) @ features.T
        if wide is not None:
            by_row[:, rows] = s_bar.reshape(len(sums), -1)
    if wide is not None:
        sums = np.hstack([sums, (wide.T @ by_row.T).T])
    sums = sums.reshape(classes, runs, -1).transpose(1, 0, 2)
    members, moments, statistics = sums[..., 0], sums[..., 1 : 1 + p], sums[..., 1 + p :]
    fitted = membership.normalizer(stack.beta)[1]
    return Expectation(objective_of(mixture, stack, llf), members, moments, statistics, fitted)


@singledispatch
def fast_e_step(mixture: Mixture, stack: Params, dtype: type) -> Expectation:
    """Do the same by one product, a softmax and a second product, for pi off the boundary.

    Sums below about 1e-15 of their class (1e-6 in float32) are rounding noise.
    """
    if not mixture.is_one_product:
        return e_step(mixture, stack)
    coding = mixture.coding
    eta = coding.coefficients(stack.beta, mixture.measurement.natural(stack.pi))
    joint_rows, covariate_rows = mixture.fast_rows(dtype)
    log_numerator, sums = softmax_sums(joint_rows, eta)
    log_denominator, fitted = mixture.membership.normalizer(stack.beta, covariate_rows)
    llf = log_numerator - log_denominator
    return Expectation(objective_of(mixture, stack, llf), *coding.sums(sums), fitted)


def objective_of(mixture: Mixture, stack: Params, llf: Array) -> Array:
    return llf + mixture.log_prior(stack) if mixture.has_prior else llf
