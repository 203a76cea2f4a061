package status

import (
	"fmt"
	"slices"
	"strings"
)

// problems says what is wrong, in whole sentences.
func (h *Heard) problems(nodes []Node) []string {
	problems := []string{}
	var gateways []*Report
	for _, n := range nodes {
		who := fmt.Sprintf("The %s %s", n.Role, n.Name)
		report := h.Reports[n.Name]
		switch {
		case n.State == Down:
			problems = append(problems, fmt.Sprintf("%s has stopped, or is cut off from %s.", who, h.Self))
			continue
		case report == nil:
			problems = append(problems,
				who+" sends no report, so its figures are missing. It may run an older release.")
			continue
		case report.isGateway() && len(report.Keys) > 0:
			gateways = append(gateways, report)
		}
		for _, problem := range slices.Concat(n.Problems, h.siteProblems(report)) {
			problems = append(problems, who+" "+problem+".")
		}
	}
	return append(problems, slices.Concat(differences(gateways), h.splitLogs(nodes))...)
}

// differences names each gateway with the first before it that it disagrees with.
func differences(gateways []*Report) (problems []string) {
	for i, b := range gateways {
		if at := slices.IndexFunc(gateways[:i], b.lacksKeyOf); at >= 0 {
			problems = append(problems, fmt.Sprintf(
				"The content keys of %s and %s differ, so one can't read what the other seals.",
				gateways[at].Name, b.Name))
		}
		if at := slices.IndexFunc(gateways[:i], b.hasOtherSitesThan); at >= 0 {
			problems = append(problems, fmt.Sprintf("The sites of %s and %s differ.", gateways[at].Name, b.Name))
		}
	}
	return problems
}

func (r *Report) lacksKeyOf(other *Report) bool {
	return !slices.Contains(r.Keys, other.Keys[0]) || !slices.Contains(other.Keys, r.Keys[0])
}

// hasOtherSitesThan compares within a role, since an ingress needs no origins.
func (r *Report) hasOtherSitesThan(other *Report) bool {
	return r.Role == other.Role && r.Keys[0] == other.Keys[0] && r.Sites != other.Sites
}

// siteProblems names hosts only to a node that has the content key.
func (h *Heard) siteProblems(r *Report) []string {
	private := h.private(r)
	if problems := private.problems(); len(problems) > 0 || !r.SitesInTrouble {
		return problems
	}
	return []string{"has trouble with a site or its origin, which the status at a gateway names"}
}

func (p *Private) problems() (problems []string) {
	for _, o := range p.Origins {
		if o.Health.IsTrouble() {
			text := fmt.Sprintf("finds that the origin %s of %s %s", o.Origin, o.Site, o.Health)
			problems = append(problems, strings.TrimSuffix(text+": "+o.Cause, ": "))
		}
	}
	for _, j := range p.Jumps {
		problems = append(problems,
			fmt.Sprintf("now answers %d%% of the requests for %s with %dxx", j.Percent, j.Site, j.Class))
	}
	return problems
}

// splitLogs names one node for each purge log after the first.
func (h *Heard) splitLogs(nodes []Node) (problems []string) {
	var followers []*Report
	for _, n := range nodes {
		r := h.Reports[n.Name]
		if n.State == Down || r == nil || r.Log == 0 {
			continue
		}
		if !slices.ContainsFunc(followers, func(other *Report) bool { return other.Log == r.Log }) {
			followers = append(followers, r)
		}
	}
	for i := 1; i < len(followers); i++ {
		problems = append(problems, fmt.Sprintf("%s and %s follow different purge logs, so a purge reaches only one. "+
			`Give all nodes the same "nrs", in the same order.`, followers[0].Name, followers[i].Name))
	}
	return problems
}
