// The unit square with a round hole off its centre.
size = 0.1;
x = 0.6; y = 0.45; r = 0.18;

Point(1) = {0, 0, 0, size}; Point(2) = {1, 0, 0, size};
Point(3) = {1, 1, 0, size}; Point(4) = {0, 1, 0, size};
Point(5) = {x, y, 0, size};
Point(6) = {x + r, y, 0, size}; Point(7) = {x, y + r, 0, size};
Point(8) = {x - r, y, 0, size}; Point(9) = {x, y - r, 0, size};

Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Circle(5) = {6, 5, 7}; Circle(6) = {7, 5, 8}; Circle(7) = {8, 5, 9}; Circle(8) = {9, 5, 6};
Curve Loop(1) = {1:4};
Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};

Physical Curve("outer", 1) = {1:4};
Physical Curve("hole", 2) = {5:8};
Physical Surface("plate", 3) = {1};
