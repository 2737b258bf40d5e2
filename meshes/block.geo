// The unit cube in two layers that meet at z = 0.4.
size = 0.3;

Point(1) = {0, 0, 0, size}; Point(2) = {1, 0, 0, size};
Point(3) = {1, 1, 0, size}; Point(4) = {0, 1, 0, size};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

// Each list holds the new top face, the volume and the four sides.
lower[] = Extrude {0, 0, 0.4} { Surface{1}; };
upper[] = Extrude {0, 0, 0.6} { Surface{lower[0]}; };

Physical Volume("upper", 1) = {upper[1]};
Physical Volume("lower", 2) = {lower[1]};
Physical Surface("top", 11) = {upper[0]};
Physical Surface("bottom", 12) = {1};
Physical Surface("sides", 13) = {lower[{2:5}], upper[{2:5}]};
