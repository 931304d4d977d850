"""The multinomial probit: by GHK for any covariance, and by quadrature under a few factors."""
