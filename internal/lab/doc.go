// Package lab is a wing that predicts: the simulator, its maps and workloads, and the planner. It runs the live
// strategies, and nothing on a request's path depends on it.
package lab
