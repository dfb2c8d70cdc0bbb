"""The works that a report's methods paragraph may cite.

Each line is that of docs/references.md, which is not installed with the package. Tests hold the two together.
"""

BIBLIOGRAPHY = """
- Andrieu, Doucet and Holenstein (2010). Particle Markov chain Monte Carlo methods. *Journal of the Royal Statistical Society B* 72, 269–342. [doi:10.1111/j.1467-9868.2009.00736.x](https://doi.org/10.1111/j.1467-9868.2009.00736.x)
- Bates and Watts (1988). *Nonlinear Regression Analysis and Its Applications*. Wiley. [doi:10.1002/9780470316757](https://doi.org/10.1002/9780470316757)
- Beaumont, Cornuet, Marin and Robert (2009). Adaptive approximate Bayesian computation. *Biometrika* 96, 983–990. [doi:10.1093/biomet/asp052](https://doi.org/10.1093/biomet/asp052)
- Berger, Liseo and Wolpert (1999). Integrated likelihood methods for eliminating nuisance parameters. *Statistical Science* 14, 1–28. [doi:10.1214/ss/1009211804](https://doi.org/10.1214/ss/1009211804)
- Berndt, Hall, Hall and Hausman (1974). Estimation and inference in nonlinear structural models. *Annals of Economic and Social Measurement* 3, 653–665.
- Bretó, He, Ionides and King (2009). Time series analysis via mechanistic models. *Annals of Applied Statistics* 3, 319–348. [doi:10.1214/08-AOAS201](https://doi.org/10.1214/08-AOAS201)
- Burnham and Anderson (2002). *Model Selection and Multimodel Inference*, 2nd edition. Springer. [doi:10.1007/b97636](https://doi.org/10.1007/b97636)
- Dunn and Smyth (1996). Randomized quantile residuals. *Journal of Computational and Graphical Statistics* 5, 236–244. [doi:10.1080/10618600.1996.10474708](https://doi.org/10.1080/10618600.1996.10474708)
- Durbin and Koopman (2012). *Time Series Analysis by State Space Methods*, 2nd edition. Oxford University Press. [doi:10.1093/acprof:oso/9780199641178.001.0001](https://doi.org/10.1093/acprof:oso/9780199641178.001.0001)
- Efron and Tibshirani (1993). *An Introduction to the Bootstrap*. Chapman and Hall. [doi:10.1201/9780429246593](https://doi.org/10.1201/9780429246593)
- Ellner, Bailey, Bobashev, Gallant, Grenfell and Nychka (1998). Noise and nonlinearity in measles epidemics: combining mechanistic and statistical approaches to population modeling. *American Naturalist* 151, 425–440.
- Evensen (1994). Sequential data assimilation with a nonlinear quasi-geostrophic model using Monte Carlo methods to forecast error statistics. *Journal of Geophysical Research* 99, 10143–10162.
- Gillespie (1977). Exact stochastic simulation of coupled chemical reactions. *Journal of Physical Chemistry* 81, 2340–2361. [doi:10.1021/j100540a008](https://doi.org/10.1021/j100540a008)
- Gordon, Salmond and Smith (1993). Novel approach to nonlinear/non-Gaussian Bayesian state estimation. *IEE Proceedings F* 140, 107–113. [doi:10.1049/ip-f-2.1993.0015](https://doi.org/10.1049/ip-f-2.1993.0015)
- Guarniero, Johansen and Lee (2017). The iterated auxiliary particle filter. *Journal of the American Statistical Association* 112, 1636–1647.
- Hansen (2016). The CMA evolution strategy: a tutorial. arXiv. [doi:10.48550/arXiv.1604.00772](https://doi.org/10.48550/arXiv.1604.00772)
- Hastings (1970). Monte Carlo sampling methods using Markov chains and their applications. *Biometrika* 57, 97–109. [doi:10.1093/biomet/57.1.97](https://doi.org/10.1093/biomet/57.1.97)
- Ionides, Bretó, Park, Smith and King (2017). Monte Carlo profile confidence intervals for dynamic systems. *Journal of the Royal Society Interface* 14, 20170126. [doi:10.1098/rsif.2017.0126](https://doi.org/10.1098/rsif.2017.0126)
- Ionides, Nguyen, Atchadé, Stoev and King (2015). Inference for dynamic and latent variable models via iterated, perturbed Bayes maps. *Proceedings of the National Academy of Sciences* 112, 719–724. [doi:10.1073/pnas.1410597112](https://doi.org/10.1073/pnas.1410597112)
- Ionides, Ning and Wheeler (2024). An iterated block particle filter for inference on coupled dynamic systems with shared and unit-specific parameters. *Statistica Sinica* 34, 1241–1262.
- Kitagawa (1987). Non-Gaussian state-space modeling of nonstationary time series. *Journal of the American Statistical Association* 82, 1032–1041. [doi:10.1080/01621459.1987.10478534](https://doi.org/10.1080/01621459.1987.10478534)
- Liu and West (2001). Combined parameter and state estimation in simulation-based filtering. In *Sequential Monte Carlo Methods in Practice*, 197–223. Springer. [doi:10.1007/978-1-4757-3437-9_10](https://doi.org/10.1007/978-1-4757-3437-9_10)
- Neal (2011). MCMC using Hamiltonian dynamics. In *Handbook of Markov Chain Monte Carlo*, 113–162. Chapman and Hall/CRC. [doi:10.1201/b10905-6](https://doi.org/10.1201/b10905-6)
- Nelder and Mead (1965). A simplex method for function minimization. *Computer Journal* 7, 308–313. [doi:10.1093/comjnl/7.4.308](https://doi.org/10.1093/comjnl/7.4.308)
- Nocedal and Wright (2006). *Numerical Optimization*, 2nd edition. Springer. [doi:10.1007/978-0-387-40065-5](https://doi.org/10.1007/978-0-387-40065-5)
- Patterson and Thompson (1971). Recovery of inter-block information when block sizes are unequal. *Biometrika* 58, 545–554. [doi:10.1093/biomet/58.3.545](https://doi.org/10.1093/biomet/58.3.545)
- Prangle (2017). Adapting the ABC distance function. *Bayesian Analysis* 12, 289–309. [doi:10.1214/16-BA1002](https://doi.org/10.1214/16-BA1002)
- Rebeschini and van Handel (2015). Can local particle filters beat the curse of dimensionality? *Annals of Applied Probability* 25, 2809–2866. [doi:10.1214/14-AAP1061](https://doi.org/10.1214/14-AAP1061)
- Skaug and Fournier (2006). Automatic approximation of the marginal likelihood in non-Gaussian hierarchical models. *Computational Statistics & Data Analysis* 51, 699–709.
- Storn and Price (1997). Differential evolution: a simple and efficient heuristic for global optimization over continuous spaces. *Journal of Global Optimization* 11, 341–359. [doi:10.1023/A:1008202821328](https://doi.org/10.1023/A:1008202821328)
- Tierney (1994). Markov chains for exploring posterior distributions. *Annals of Statistics* 22, 1701–1728. [doi:10.1214/aos/1176325750](https://doi.org/10.1214/aos/1176325750)
- Venzon and Moolgavkar (1988). A method for computing profile-likelihood-based confidence intervals. *Applied Statistics* 37, 87–94. [doi:10.2307/2347496](https://doi.org/10.2307/2347496)
- Wood (2010). Statistical inference for noisy nonlinear ecological dynamic systems. *Nature* 466, 1102–1104. [doi:10.1038/nature09319](https://doi.org/10.1038/nature09319)
- Zucchini, MacDonald and Langrock (2016). *Hidden Markov Models for Time Series: An Introduction Using R*, 2nd edition. Chapman and Hall/CRC. [doi:10.1201/b20790](https://doi.org/10.1201/b20790)
"""  # noqa: E501
