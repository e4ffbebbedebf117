"""The common benchmark behind `aircomp compare`: fixed scenarios, stored results and their ranking."""
