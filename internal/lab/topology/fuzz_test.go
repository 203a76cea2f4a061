package topology

import "testing"

// Sample has a site without coordinates, a parallel link, and an island.
const Sample = `<?xml version="1.0" encoding="UTF-16"?><graphml>
<key id="n" attr.name="Latitude"/><key id="e" attr.name="Longitude"/><key id="s" attr.name="LinkSpeedRaw"/><graph>
<node id="a"><data key="n">0</data><data key="e">0</data></node><node id="b"/>
<node id="c"><data key="n">0</data><data key="e">2</data></node><node id="island"/>
<edge source="a" target="b"><data key="s">1e9</data></edge><edge source="b" target="a"><data key="s">1e9</data></edge>
<edge source="b" target="c"/></graph></graphml>`

// Whatever is read is connected, and has no negative delay.
func FuzzParse(f *testing.F) {
	for _, text := range []string{Sample, "a b 1\nb a 2\nc d 0.5", "1 @x + bb (2) -> <2> {-5} =n r0\n-5 =ext r1"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		g, err := parse("t", text)
		if err != nil {
			return
		}
		for site, step := range g.Routes().Toward(0) {
			if step.Next < 0 || step.Delay < 0 {
				t.Errorf("site %d: %+v", site, step)
			}
		}
	})
}
