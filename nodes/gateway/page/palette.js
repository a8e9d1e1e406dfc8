// The colours of the picture, as red, green and blue from 0 to 255. Widths are in CSS pixels.

export const BACKGROUND = [20, 23, 28];
export const COVERAGE = [[245, 80, 55], [245, 200, 70], [60, 160, 225]]; // from thin to well covered
export const SELECTED = [255, 255, 255];
export const NEIGHBOURS = [90, 225, 255];

// By the kind of a layer, in the order of drawing.
export const LINES = {
  "other cameras": { label: "other cameras", colour: [115, 125, 145], width: 1 },
  keyframes: { label: "keyframes", colour: [205, 210, 220], width: 1 },
  trajectories: { label: "paths of videos", colour: [165, 140, 255], width: 2 },
  loops: { label: "closed loops", colour: [40, 205, 190], width: 2 },
  "weak cameras": { label: "weak cameras", colour: [255, 80, 220], width: 2 },
  "weak links": { label: "weak links", colour: [255, 150, 235], width: 3 },
  edges: { label: "go on from here", colour: [110, 240, 140], width: 2 },
};

export const css = (colour) => `rgb(${colour.join(" ")})`;
